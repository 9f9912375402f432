from ttosc_jax.cli.reproduce import main

if __name__ == "__main__":
    raise SystemExit(main())
