"""The XML namespaces of the platform. They are names only: nothing is fetched from them."""

SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
SECURITY = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"
INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"
FAULTS = "http://xmlns.energia.org.br/FM"


def headers(version: int) -> str:
    return f"http://xmlns.energia.org.br/MH/v{version}"


def messages(version: int) -> str:
    return f"http://xmlns.energia.org.br/BM/v{version}"


def objects(version: int) -> str:
    return f"http://xmlns.energia.org.br/BO/v{version}"
