"""The log-likelihood of a state-space model and its gradient, by loops that are compiled once for all models.

For a long job, `unrolled` unrolls the two steps for the model's pattern of entries.

A step forms the joint distribution of the next state and the observation, and then conditions on each sensor:

    A = [F; H]      J = A P Aᵀ + [[Q, S], [Sᵀ, R]]      Z ← A Z + [B, c; D, d] [u; 1] - [0; y]

Z is the mean, beside de Jong's columns while a prior is diffuse. The backward pass takes the adjoint of each operation,
so it inverts neither Q nor R. The adjoints of the mean and of P are the smoother's λ and (λ λᵀ - Λ) / 2.
"""
