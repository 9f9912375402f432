from ttosc_jax.cli.describe import main

if __name__ == "__main__":
    raise SystemExit(main())
