"""Tables as people save them: finding the layout and the column, and reading its cells."""
