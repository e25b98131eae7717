from .study import main

if __name__ == "__main__":  # The worker processes import this module too.
    main()
