"""Tables for a browser and for a spreadsheet, in which a user's text stays text."""
