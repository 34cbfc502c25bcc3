"""Turn what TLS, MQTT and sockets say of a failed connection into its cause and its fix."""

import socket
import ssl
import time

import aiomqtt

NOBODY_LISTENS = "nobody is listening"
_AGAIN = "install the newest bundles from `ecomobifog deploy` on both hosts"
_RENEW = "`ecomobifog deploy --renew` makes a new one"
_CLOCK = "set this host's clock, which says {now}"

# A broker's verdict on our certificate arrives as a TLS alert. These are OpenSSL's words for them.
_ALERTS = {
    "certificate required": "it wants a certificate, and {node} has no credential; " + _AGAIN,
    "handshake failure": "it ended the TLS handshake, as it does when {node} has no credential; " + _AGAIN,
    "certificate revoked": "{node}'s certificate is revoked; " + _RENEW,
    "unknown ca": "{node}'s certificate is from another CA than the broker trusts; " + _AGAIN,
    "decrypt error": "{node}'s certificate is from another CA of the same name as the broker's; " + _AGAIN,
    "certificate expired": "{node}'s certificate has expired, by the broker's clock; set that, or " + _RENEW,
    "bad certificate": "{node}'s certificate is bad, or not yet valid by the broker's clock; set that",
    "unsupported certificate": "{node}'s certificate is not one for a client; " + _RENEW,
}
# Our verdict on the broker's certificate, by OpenSSL's X509_V_ERR numbers.
_VERDICTS = {
    (2, 7, 18, 19, 20, 21): "the broker's certificate is from another CA than {node} trusts; "
    + _AGAIN
    + ", or name an existing broker's CA with `ca` under [security]",
    (9, 11): "the broker's certificate is not yet valid; " + _CLOCK,
    (10,): "the broker's certificate has expired; " + _CLOCK + ", or " + _RENEW,
    (3, 8, 12): "ca.crl has expired, or is not from the broker's CA; " + _CLOCK + ", or " + _AGAIN,
    (23,): "the broker's certificate is revoked; " + _AGAIN,
    (62, 64): "the broker's certificate is for another host name than {host}; "
    "use the name that it was made for, or " + _AGAIN,
}
# CONNACK's codes 4 and 5, which paho also spells as MQTT 5 does.
_NOT_LET_IN = (4, 5, 134, 135)
_FIREWALL = "check the address, and that no firewall closes port {port}"


def cause(error: BaseException, node: str, host: str, port: int, tls: bool) -> str:
    # aiomqtt keeps only the text of a socket's error, but Python keeps the error as the context.
    inner = error.__cause__ or error.__context__
    words = _words(inner if isinstance(inner, OSError) and type(error) is aiomqtt.MqttError else error, tls)
    now = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
    return words.format(node=node, host=host, port=port, now=now) if words else str(error)


def _words(error: BaseException, tls: bool) -> str | None:
    if isinstance(error, ssl.SSLCertVerificationError):
        return next((words for codes, words in _VERDICTS.items() if error.verify_code in codes), None)
    if isinstance(error, ssl.SSLError) and " alert " in str(error):
        return next((words for alert, words in _ALERTS.items() if f" alert {alert}" in str(error)), None)
    if isinstance(error, aiomqtt.MqttCodeError) and getattr(error.rc, "value", error.rc) in _NOT_LET_IN:
        return (
            "it refuses {node}'s user name or password, or wants one; check `username` in the testbed file, "
            "and the node's .password file among the credentials"
        )
    if isinstance(error, ConnectionRefusedError):
        return NOBODY_LISTENS + " on port {port} there; start its broker, or fix the address"
    if isinstance(error, socket.gaierror):
        return "the name {host} is not known here; fix it, or use the host's IP address"
    if isinstance(error, TimeoutError):
        return "no answer came; " + _FIREWALL
    if isinstance(error, ssl.SSLError | ConnectionError):
        if tls:
            return (
                "it hung up before letting {node} in; if it speaks no TLS there, fix the port or the scheme"
            )
        return "it hung up before letting {node} in; if it wants TLS, write mqtts://"
    return None
