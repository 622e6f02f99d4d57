"""The leveled methods: on problems with known answers, and on the Darcy cells."""
