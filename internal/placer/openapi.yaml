openapi: 3.0.3
info:
  title: ideaproxy placer
  version: "1"
  description: Chooses a host for each VM. The token is optional on a placer that was started without one.
security: [{bearer: []}, {}]
paths:
  /v1/hosts:
    get:
      operationId: listHosts
      summary: List hosts by name
      parameters: [$ref: "#/components/parameters/after", $ref: "#/components/parameters/limit"]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/HostPage"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/hosts/{name}:
    parameters: [$ref: "#/components/parameters/name"]
    put:
      operationId: putHost
      summary: Add a host, or replace all of it but its cordon
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/HostSpec"}}}}
      responses:
        "200": {$ref: "#/components/responses/Host"}
        "201": {$ref: "#/components/responses/Host"}
        default: {$ref: "#/components/responses/Failure"}
    get:
      operationId: getHost
      summary: Look up a host
      responses:
        "200": {$ref: "#/components/responses/Host"}
        default: {$ref: "#/components/responses/Failure"}
    delete:
      operationId: deleteHost
      summary: Delete a host that has no VMs
      responses:
        "204": {description: Deleted}
        default: {$ref: "#/components/responses/Failure"}
  /v1/hosts/{name}/cordon:
    parameters: [$ref: "#/components/parameters/name"]
    post:
      operationId: cordon
      summary: Keep new VMs off a host
      responses:
        "200": {$ref: "#/components/responses/Host"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/hosts/{name}/uncordon:
    parameters: [$ref: "#/components/parameters/name"]
    post:
      operationId: uncordon
      summary: Let a host take VMs again
      responses:
        "200": {$ref: "#/components/responses/Host"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/hosts/{name}/drain:
    parameters: [$ref: "#/components/parameters/name"]
    post:
      operationId: drain
      summary: Cordon a host, and plan a move for each of its VMs
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/DrainRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/Plan"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/vms:
    get:
      operationId: listVMs
      summary: List VMs by id
      parameters: [$ref: "#/components/parameters/after", $ref: "#/components/parameters/limit", $ref: "#/components/parameters/host"]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/VMPage"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/vms/{id}:
    parameters: [$ref: "#/components/parameters/id"]
    put:
      operationId: putVM
      summary: Place a VM; a repeat or a dry run answers 200
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/VMRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/VM"}
        "201": {$ref: "#/components/responses/VM"}
        default: {$ref: "#/components/responses/Failure"}
    get:
      operationId: getVM
      summary: Look up a VM
      responses:
        "200": {$ref: "#/components/responses/VM"}
        default: {$ref: "#/components/responses/Failure"}
    delete:
      operationId: deleteVM
      summary: Release a VM's room, and any that its move holds
      responses:
        "204": {description: Released}
        default: {$ref: "#/components/responses/Failure"}
  /v1/batch:
    post:
      operationId: batch
      summary: Place all of these VMs or none; a repeat or a dry run answers 200
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/BatchRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/Batch"}
        "201": {$ref: "#/components/responses/Batch"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/rebalance:
    post:
      operationId: rebalance
      summary: Plan moves from the fullest hosts to the emptiest
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RebalanceRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/Plan"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/moves:
    get:
      operationId: listMoves
      summary: List the planned moves by VM
      parameters: [$ref: "#/components/parameters/after", $ref: "#/components/parameters/limit"]
      responses:
        "200": {description: A page, content: {application/json: {schema: {$ref: "#/components/schemas/MovePage"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/moves/{id}/confirm:
    parameters: [$ref: "#/components/parameters/id"]
    post:
      operationId: confirmMove
      summary: Record that a VM has moved, and free its old room
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MoveRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/VM"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/moves/{id}/cancel:
    parameters: [$ref: "#/components/parameters/id"]
    post:
      operationId: cancelMove
      summary: Leave a VM where it is, and free the room on the target
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MoveRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/VM"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/stats:
    get:
      operationId: stats
      summary: Use and gap for each resource
      responses:
        "200": {description: The totals, content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}}
        default: {$ref: "#/components/responses/Failure"}
  /healthz:
    get: {operationId: healthz, security: [], responses: {"200": {description: The process runs}}}
  /readyz:
    get: {operationId: readyz, security: [], responses: {"200": {description: It has caught up with Redis}, "503": {description: Why it cannot serve}}}
  /metrics:
    get: {operationId: metrics, security: [], responses: {"200": {description: Prometheus metrics}}}
  /openapi.yaml:
    get: {operationId: openapi, security: [], responses: {"200": {description: This file}}}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
  parameters:
    name: {name: name, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    id: {name: id, in: path, required: true, description: The VM, schema: {$ref: "#/components/schemas/Name"}}
    after: {name: after, in: query, description: The previous page's next, schema: {type: string}}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    host: {name: host, in: query, description: Only VMs on this host or moving to it, schema: {type: string}}
  responses:
    Host: {description: The host, content: {application/json: {schema: {$ref: "#/components/schemas/Host"}}}}
    VM: {description: The VM, content: {application/json: {schema: {$ref: "#/components/schemas/VM"}}}}
    Batch: {description: The VMs in the order asked, content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}}
    Plan: {description: The moves, content: {application/json: {schema: {$ref: "#/components/schemas/Plan"}}}}
    Failure: {description: An error, content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}}
  schemas:
    Name: {type: string, minLength: 1, maxLength: 128}
    Amounts:
      type: object
      maxProperties: 32
      additionalProperties: {type: integer, format: int64, minimum: 0, maximum: 1000000000000}
    Ratios: {type: object, additionalProperties: {type: number, minimum: 1, maximum: 100}}
    Labels: {type: object, maxProperties: 32, additionalProperties: {$ref: "#/components/schemas/Name"}}
    HostSpec:
      type: object
      required: [capacity]
      properties:
        capacity: {$ref: "#/components/schemas/Amounts"}
        reserved: {$ref: "#/components/schemas/Amounts"}
        overcommit: {$ref: "#/components/schemas/Ratios"}
        labels: {$ref: "#/components/schemas/Labels"}
    Host:
      type: object
      required: [name, capacity, cordoned, usable, used, vms]
      properties:
        name: {type: string}
        capacity: {$ref: "#/components/schemas/Amounts"}
        reserved: {$ref: "#/components/schemas/Amounts"}
        overcommit: {$ref: "#/components/schemas/Ratios"}
        labels: {$ref: "#/components/schemas/Labels"}
        cordoned: {type: boolean}
        usable: {$ref: "#/components/schemas/Amounts"}
        used: {$ref: "#/components/schemas/Amounts"}
        vms: {type: integer}
    Group:
      type: object
      required: [name, rule]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        rule: {type: string, enum: [affinity, anti-affinity]}
        per: {type: string, description: A label whose values are the domains; without it each host is one}
        max: {type: integer, minimum: 1, description: Members a domain under anti-affinity; 1 if left out}
    VMRequest:
      type: object
      required: [resources]
      properties:
        resources: {$ref: "#/components/schemas/Amounts"}
        requires: {$ref: "#/components/schemas/Labels"}
        group: {$ref: "#/components/schemas/Group"}
        dry_run: {type: boolean}
    VM:
      type: object
      required: [id, host, resources]
      properties:
        id: {type: string}
        host: {type: string}
        moving_to: {type: string}
        resources: {$ref: "#/components/schemas/Amounts"}
        requires: {$ref: "#/components/schemas/Labels"}
        group: {$ref: "#/components/schemas/Group"}
    BatchItem:
      type: object
      required: [id, resources]
      properties:
        id: {$ref: "#/components/schemas/Name"}
        resources: {$ref: "#/components/schemas/Amounts"}
        requires: {$ref: "#/components/schemas/Labels"}
        group: {$ref: "#/components/schemas/Group"}
    BatchRequest:
      type: object
      required: [vms]
      properties:
        vms: {type: array, minItems: 1, maxItems: 1000, items: {$ref: "#/components/schemas/BatchItem"}}
        dry_run: {type: boolean}
    Batch:
      type: object
      required: [vms]
      properties:
        vms: {type: array, items: {$ref: "#/components/schemas/VM"}}
    DrainRequest:
      type: object
      properties:
        dry_run: {type: boolean}
    RebalanceRequest:
      type: object
      properties:
        max_moves: {type: integer, minimum: 1, maximum: 1000, default: 10}
        dry_run: {type: boolean}
    MoveRequest:
      type: object
      required: [to]
      properties:
        to: {$ref: "#/components/schemas/Name"}
    Move:
      type: object
      required: [vm, from, to]
      properties: {vm: {type: string}, from: {type: string}, to: {type: string}}
    Stuck:
      type: object
      required: [vm, reason]
      properties: {vm: {type: string}, reason: {type: string}}
    Plan:
      type: object
      required: [moves, stuck]
      properties:
        moves: {type: array, items: {$ref: "#/components/schemas/Move"}}
        stuck: {type: array, items: {$ref: "#/components/schemas/Stuck"}}
    HostPage:
      type: object
      required: [items]
      properties: {items: {type: array, items: {$ref: "#/components/schemas/Host"}}, next: {type: string}}
    VMPage:
      type: object
      required: [items]
      properties: {items: {type: array, items: {$ref: "#/components/schemas/VM"}}, next: {type: string}}
    MovePage:
      type: object
      required: [items]
      properties: {items: {type: array, items: {$ref: "#/components/schemas/Move"}}, next: {type: string}}
    ResourceStats:
      type: object
      required: [usable, used, share, gap]
      properties:
        usable: {type: integer, format: int64}
        used: {type: integer, format: int64}
        share: {type: number, description: used over usable}
        gap: {type: number, description: How far the fullest host's share is above that}
    Stats:
      type: object
      required: [hosts, cordoned, vms, moves, resources]
      properties:
        hosts: {type: integer}
        cordoned: {type: integer}
        vms: {type: integer}
        moves: {type: integer}
        resources: {type: object, additionalProperties: {$ref: "#/components/schemas/ResourceStats"}}
    Failure:
      type: object
      required: [error, code]
      properties:
        error: {type: string}
        code: {type: string, enum: [invalid, denied, not_found, conflict, no_host, limit, unavailable]}
        vm: {type: string, description: "With no_host, the VM that was refused"}
        failed:
          type: object
          description: With no_host, how many hosts failed on each resource or rule
          additionalProperties: {type: integer}
