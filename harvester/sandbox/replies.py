"""The envelope of a successful reply."""

from harvester.sandbox import namespaces
from harvester.sandbox.arrivals import Arrival
from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.envelope import VERSAO
from harvester.sandbox.paging import Page
from harvester.sandbox.services import Service


def _message_header(service: Service, arrival: Arrival) -> str:
    content = f"<mh:transactionId>{arrival.transaction_id}</mh:transactionId>"
    if service.version == 1:
        content = f"<mh:codigoPerfilAgente>{arrival.profile}</mh:codigoPerfilAgente>{content}"
    elif service.versao == "refused":
        content += '<mh:versao xsi:nil="true"/>'
    else:
        content += f"<mh:versao>{VERSAO}</mh:versao>"
    return f"<mh:messageHeader>{content}</mh:messageHeader>"


def _paging_header(service: Service, arrival: Arrival, page: Page, behaviour: Behaviour) -> str:
    if not service.paged or not behaviour.paging_header or behaviour.ignores_paging:
        return ""
    if page.page_count == 1 and not behaviour.single_page_header:
        return ""
    items = len(page.indexes) if behaviour.quantidade_itens == "count" else arrival.page_size
    return (
        f"<mh:paginacao><mh:numero>{page.number}</mh:numero>"
        f"<mh:quantidadeItens>{items}</mh:quantidadeItens>"
        f"<mh:totalPaginas>{page.page_count}</mh:totalPaginas>"
        f"<mh:quantidadeTotalItens>{page.total}</mh:quantidadeTotalItens></mh:paginacao>"
    )


def reply_xml(
    service: Service, arrival: Arrival, page: Page, records: str, behaviour: Behaviour
) -> str:
    version, response = service.version, f"bm:{service.action}Response"
    headers = _message_header(service, arrival) + _paging_header(service, arrival, page, behaviour)
    if service.collection:
        records = f"<bm:{service.collection}>{records}</bm:{service.collection}>"
    return (
        f'<soapenv:Envelope xmlns:soapenv="{namespaces.SOAP}" xmlns:xsi="{namespaces.INSTANCE}"'
        f' xmlns:mh="{namespaces.headers(version)}"><soapenv:Header>{headers}</soapenv:Header>'
        f'<soapenv:Body><{response} xmlns:bm="{namespaces.messages(version)}"'
        f' xmlns:bo="{namespaces.objects(version)}">{records}'
        f"</{response}></soapenv:Body></soapenv:Envelope>"
    )
