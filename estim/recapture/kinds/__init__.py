"""How each kind of histories is modelled: its counts, likelihood, simulation and check of fit."""
