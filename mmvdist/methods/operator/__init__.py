"""The stages that learn the parameters of a `Parametric` forward operator."""
