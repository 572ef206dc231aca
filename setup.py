"""Hand the metadata and requirements in settings.ini to setuptools."""

from configparser import ConfigParser

from setuptools import find_packages, setup

config = ConfigParser()
config.read("settings.ini", encoding="utf-8")
settings = config.defaults()

setup(
    version=settings["version"],
    description=settings["description"],
    author=settings["author"],
    keywords=settings["keywords"].split(),
    license_expression=settings["license"],
    python_requires=f">={settings['min_python']}",
    install_requires=settings["requirements"].split(),
    extras_require={k: v.split() for k, v in config["extras"].items() if k not in settings},
    entry_points={"console_scripts": settings["console_scripts"].split()},
    packages=find_packages(include=["vtn_nb*"], exclude=["vtn_nb._dev"]),
    package_data={"vtn_nb": ["py.typed"]},
)
