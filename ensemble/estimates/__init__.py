"""Averages that a plain sample on an energy grid cannot give: of rare wires, and of resonances."""
