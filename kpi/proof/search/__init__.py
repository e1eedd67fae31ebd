"""Finding a proof. A mistake here can lose a proof, but cannot make a false one."""
