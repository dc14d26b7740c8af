"""The baseline matcher, running other matchers, and reading their output."""
