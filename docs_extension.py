"""Give the API reference the docstrings that `help()` shows."""

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **kwargs):
        decorators = getattr(obj, "decorators", ())
        if obj.docstring and any("explains_options" in str(d.value) for d in decorators):
            obj.docstring.value = griffe.dynamic_import(obj.path).__doc__
