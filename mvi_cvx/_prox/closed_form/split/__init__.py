"""Any g and C as f(z) + h(A z - b), where f and h both have closed-form proxes."""
