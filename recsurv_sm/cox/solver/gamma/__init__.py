"""Fitting a model whose only penalised term is a gamma frailty."""
