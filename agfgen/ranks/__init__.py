"""Work shared among the processes of an MPI run. In a plain run there is one rank, and MPI is never imported."""
