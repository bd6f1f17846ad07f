#!/bin/sh
awk '{ printf "y = %.17g\n", $1 + 2 * $2 }' deck
