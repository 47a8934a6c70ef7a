"""How agents come to one world and one plan. State machines with no I/O."""
