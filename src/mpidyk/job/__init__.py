"""One run from config to result: what joins the solver to its files and to its caller."""
