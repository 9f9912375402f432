from ttosc_jax.cli.bench import main

if __name__ == "__main__":
    raise SystemExit(main())
