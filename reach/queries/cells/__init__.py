"""Queries on a certificate of the kind "cells"."""
