"""The fit at finite range. `nodes` simulates, `patches` fits surfaces through the nodes, and
`search` chooses where and how much to simulate. `report` needs only the archive."""
