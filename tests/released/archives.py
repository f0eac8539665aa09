"""The archives of pickles: one for each released commit, with what each case's `use` gave there.

To add a case, copy this folder into a checkout of that commit, run
`python -m tests.released.archives COMMIT` there, and copy the archive back.
"""

import io
import json
import pickle
import sys
import tarfile
import warnings
from pathlib import Path

import cloudpickle

import mvi_cvx as mvi
from tests.released import stored, stored_later

#: commit -> name -> (make, use)
CASES = {"f7ea432": stored.CASES, "987ec73": stored.CASES | stored_later.CASES}


def path(commit):
    return Path(__file__).with_name(f"{commit}.tar.xz")


def plain(figures):
    """Lists, dicts, numbers and text."""
    return json.loads(json.dumps(figures, default=lambda array: array.tolist()))


def make(commit):
    assert mvi.__version__ == "0.1.0", "This is not a released version."
    warnings.simplefilter("ignore")
    with tarfile.open(path(commit), "w:xz") as archive:
        for name, (made, use) in CASES[commit].items():
            data = (cloudpickle if name.endswith("by value") else pickle).dumps(made())
            figures = json.dumps(plain(use(pickle.loads(data)))).encode()
            for suffix, content in {"pickle": data, "json": figures}.items():
                member = tarfile.TarInfo(f"{name}.{suffix}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    make(sys.argv[1])
