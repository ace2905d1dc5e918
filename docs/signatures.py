"""A Griffe extension that takes each documented parameter's default from the signature.

Griffe gives all the names on one line of a docstring the type and default of the first, and takes
the first of several choices for the default.
"""

import griffe


class OwnDefaults(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring is None or not (obj.is_function or obj.is_class):
            return
        for section in obj.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                for documented in section.value:
                    correct(documented, obj.parameters)


def correct(documented, signature):
    if documented.name not in signature:
        return
    own = signature[documented.name]
    documented.value = own.default
    if any(documented.annotation is other.annotation for other in signature):
        documented.annotation = own.annotation
