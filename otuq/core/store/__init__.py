"""The file that keeps runs, the model that it belongs to, and runs made by hand."""
