"""The engine for unsteady flow in an open tube, which alternates diffusion and flow."""
