"""One module for each analysis: read the runs, apply the estimators, put the theory beside them."""
