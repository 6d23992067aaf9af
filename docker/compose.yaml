# The service, with Dask workers for external simulators. docs/bridge.md names the files that it needs.
#   docker compose -f docker/compose.yaml up --build --scale worker=4
# Add --profile bridge for the OPC UA bridge. Ports are published on loopback, unless HENSOC_BIND has another address.
# For DWSIM, set HENSOC_TARGET=dwsim and the three folders below.
name: hensoc

x-hensoc: &hensoc
  build:
    context: ..
    dockerfile: docker/Dockerfile
    target: ${HENSOC_TARGET:-service}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "5" }
  # Dask runs any code that it is sent, so only these containers can reach it.
  networks: [cluster]

services:
  service:
    <<: *hensoc
    command: >-
      hensoc serve --host 0.0.0.0 --port 50051 --web-port 50080 --health-port 50052 --store /store
      --tls-cert /run/secrets/server.pem --tls-key /run/secrets/server.key --access /run/secrets/access.toml
      --scheduler tcp://scheduler:8786 --allow-simulator ${HENSOC_SIMULATOR:-dwsim} --allow-dir /flowsheets
    ports:
      - ${HENSOC_BIND:-127.0.0.1}:50051:50051
      - ${HENSOC_BIND:-127.0.0.1}:50080:50080
    networks: [default, cluster]
    secrets: [server.pem, server.key, access.toml]
    volumes:
      - store:/store
      - ${HENSOC_FLOWSHEETS:-./flowsheets}:/flowsheets:ro
      - &dwsim ${HENSOC_DWSIM:-./dwsim}:/opt/dwsim:ro
      - &dotnet ${DOTNET_ROOT:-./dotnet}:/opt/dotnet:ro
    depends_on: [scheduler]

  bridge:
    <<: *hensoc
    profiles: [bridge]
    command: hensoc bridge /bridge/bridge.toml --service service:50051
    environment: { HENSOC_CA: /run/secrets/ca.pem }
    healthcheck: { disable: true } # the control system's watchdog is its health check
    networks: [default]
    secrets: [ca.pem]
    volumes: ["${HENSOC_BRIDGE:-./bridge}:/bridge:ro"]
    stop_grace_period: 30s # a write that has begun is finished
    depends_on: [service]

  scheduler:
    <<: *hensoc
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    healthcheck: { disable: true }

  worker:
    <<: *hensoc
    command: dask worker tcp://scheduler:8786 --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0
    healthcheck: { disable: true }
    volumes: [*dwsim, *dotnet]
    deploy: { replicas: 2 }
    depends_on: [scheduler]

networks:
  cluster: { internal: true }

volumes:
  store:

secrets:
  server.pem: { file: secrets/server.pem }
  server.key: { file: secrets/server.key }
  ca.pem: { file: secrets/ca.pem }
  access.toml: { file: secrets/access.toml }
