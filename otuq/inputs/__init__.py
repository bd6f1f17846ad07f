"""The uncertain inputs: their laws, their dependence, and designs of experiments."""
