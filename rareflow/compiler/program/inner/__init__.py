"""Operations that run a program of their own many times: the steps of states, and the search for a root."""
