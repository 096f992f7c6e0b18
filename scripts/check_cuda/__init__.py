"""The one command for a GPU: python -m scripts.check_cuda"""
