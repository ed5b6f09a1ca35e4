"""Tables, plots, exports and the HTML page. They show results and fit nothing themselves."""
