"""Makes the reference show what a user sees, where reading the source alone would not."""

import griffe


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for module in pkg.modules.values():
            if not module.is_alias:
                show_hidden_functions(module)

    def on_function_instance(self, *, func, **_):
        """A default that is a private constant shows as its value."""
        for parameter in func.parameters:
            name = str(parameter.default)
            if name.startswith("_") and name in func.module.members:
                parameter.default = func.module[name].value


def show_hidden_functions(module):
    """`meta.boa` is a function, which the module that defines it would hide."""
    exports = {name: module[name] for name in map(str, module.exports or ())}
    found = {
        name: member.final_target if member.is_alias else member[name]
        for name, member in exports.items()
        if member.is_alias or member.is_module
    }
    for name, member in found.items():
        if member.is_function:
            del module.members[name]
            module.set_member(name, member)
