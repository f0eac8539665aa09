"""What users ask of an equilibrium: its derivatives, the best parameters, and all solutions.

`Questionable` gives these methods to `Problem`, `Game` and `Market` alike. They rest on the model's
own `solve`, and on the KKT system of the `Problem` that states its conditions.
"""

from mvi_cvx._questions.questionable import Questionable

__all__ = ["Questionable"]
