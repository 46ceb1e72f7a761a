"""The live page of `ofc web`. `static/uplot/` is the npm package uplot, unchanged."""
