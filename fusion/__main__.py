from fusion.cli import main

if __name__ == "__main__":  # a batch's worker processes import this too
    main()
