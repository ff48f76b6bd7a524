from pmab_jax.cli import main

main()
