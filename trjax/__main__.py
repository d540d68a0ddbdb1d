"""`python -m trjax`: a fit of real data, a batch of refits, and a derivative through the fit."""

from .demo.first_run import main

if __name__ == "__main__":
    main()
