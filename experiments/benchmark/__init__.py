"""jaxmix beside scikit-learn, pomegranate and gmmx. Run `python -m experiments.benchmark`."""
