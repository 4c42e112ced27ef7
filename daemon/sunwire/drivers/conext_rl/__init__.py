"""The Schneider Conext RL: a register map, and what a map cannot say."""
