from ttosc_jax.cli.plan import main

if __name__ == "__main__":
    raise SystemExit(main())
