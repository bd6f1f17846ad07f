"""What every package uses: errors, validation, results, formatting, plots, seeds and calls to OpenTURNS."""
