from django.http import HttpRequest, JsonResponse
from django.views.decorators.http import require_POST
from project.tasks import app

from orders import processes


@require_POST
def pay(request: HttpRequest, reference: str) -> JsonResponse:
    if not request.POST.get("cents", "").isdecimal():
        return JsonResponse({"error": "cents must be a whole number"}, status=400)
    handle = app.client().start(processes.pay, processes.Order(reference, int(request.POST["cents"])))
    return JsonResponse({"instance": handle.id, "created": handle.created}, status=202)
