"""Networks, power flow, sensitivities and transformer heating. Knows nothing of prices or agents."""
