from ttosc_jax.cli.control import main

if __name__ == "__main__":
    raise SystemExit(main())
