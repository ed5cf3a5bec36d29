"""Collections: queries that ask each device when it visits, over a period."""
