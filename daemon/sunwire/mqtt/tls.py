"""The certificates for the broker."""

import ssl

from sunwire.config.model import Mqtt
from sunwire.schema.errors import ConfigError


def tls_context(config: Mqtt) -> ssl.SSLContext | None:
    if not config.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        # Python 3.13 sets this, and then refuses certificates made as Mosquitto's manual shows.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if config.cert_file:
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as error:
        raise ConfigError(
            f"mqtt: the certificate files cannot be used ({error.strerror}); check that `ca_file`, "
            "`cert_file` and `key_file` exist, are readable, and are PEM without a passphrase"
        ) from None
    return context
