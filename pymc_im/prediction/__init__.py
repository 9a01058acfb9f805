"""A variable of the model, under any new data, as the engine's predictands."""
