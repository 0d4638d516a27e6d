# No test builds this image. From the top of a clone:  docker build -f deploy/Dockerfile -t cloudfs .
FROM node:22-bookworm-slim AS build
WORKDIR /src
COPY . .
RUN npm ci --no-audit --no-fund \
  && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-bookworm-slim
COPY --from=build /src/package.json /opt/cloudfs/
COPY --from=build /src/node_modules /opt/cloudfs/node_modules
COPY --from=build /src/dist /opt/cloudfs/dist
RUN ln -s /opt/cloudfs/dist/bin/cloudfs.js /usr/local/bin/cloudfs \
  && install -d -o node -g node -m 700 /var/lib/cloudfs
USER node
ENV CLOUDFS_HOST_DATA=/var/lib/cloudfs CLOUDFS_HOST_LISTEN=0.0.0.0
VOLUME /var/lib/cloudfs
EXPOSE 8090 8091 10809
HEALTHCHECK --interval=10s --start-period=30s \
  CMD ["node", "-e", "fetch('http://127.0.0.1:8090/health').then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["cloudfs"]
CMD ["up"]
