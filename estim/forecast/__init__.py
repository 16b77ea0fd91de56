"""From vital rates and their draws to population growth."""
