# From the repository's root:  docker build -f docker/Dockerfile -t hensoc .
# With what DWSIM needs:       docker build -f docker/Dockerfile -t hensoc-dwsim --target dwsim .
FROM python:3.12-slim-bookworm AS base
WORKDIR /src
ENV UV_PROJECT_ENVIRONMENT=/opt/hensoc UV_NO_CACHE=1 UV_PYTHON_DOWNLOADS=never PATH=/opt/hensoc/bin:$PATH
RUN pip install --no-cache-dir uv==0.13.15
COPY pyproject.toml uv.lock README.md LICENSE ./
COPY hensoc hensoc
# Every package has the version and the hash that the tests ran with.
RUN uv sync --locked --no-dev --no-editable --extra cluster --extra fluids
RUN useradd --uid 10001 --create-home hensoc && install -d -o hensoc -g hensoc /store
WORKDIR /home/hensoc
USER 10001
VOLUME /store
EXPOSE 50051 50080
# The probe has a loopback port of its own, so that it needs no certificate.
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["python", "-m", "hensoc.services.probe", "50052"]
CMD ["hensoc", "serve", "--host", "0.0.0.0", "--port", "50051", "--health-port", "50052", "--store", "/store", \
     "--tls-cert", "/run/secrets/server.pem", "--tls-key", "/run/secrets/server.key", \
     "--access", "/run/secrets/access.toml"]

# DWSIM is not in the image. Mount it at /opt/dwsim, the .NET that it was built for (unless that is Mono) at
# /opt/dotnet, and the flowsheets at /flowsheets.
FROM base AS dwsim
USER root
RUN apt-get update \
    && apt-get install -y --no-install-recommends mono-complete libgdiplus libfontconfig1 libicu72 \
    && rm -rf /var/lib/apt/lists/* \
    && install -d /flowsheets
RUN uv sync --project /src --locked --no-dev --no-editable --extra cluster --extra fluids --extra dwsim
USER 10001
ENV HENSOC_DWSIM=/opt/dwsim DOTNET_ROOT=/opt/dotnet
CMD ["hensoc", "serve", "--host", "0.0.0.0", "--port", "50051", "--health-port", "50052", "--store", "/store", \
     "--tls-cert", "/run/secrets/server.pem", "--tls-key", "/run/secrets/server.key", \
     "--access", "/run/secrets/access.toml", "--allow-simulator", "dwsim", "--allow-dir", "/flowsheets"]

# The last stage is the one that is built by default.
FROM base AS service
