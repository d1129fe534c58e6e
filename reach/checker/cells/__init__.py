"""The certificate of the kind "cells"."""
