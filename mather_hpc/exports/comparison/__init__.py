"""`mather compare`: several results side by side. Every change is measured from the first."""
