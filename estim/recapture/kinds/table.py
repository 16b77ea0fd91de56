"""The class that models each kind of histories."""

from estim.recapture.model.model_data import ModelData

model_data = ModelData
