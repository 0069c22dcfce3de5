# For an application that depends on effect-beekeeper, has its config files in config/, and one pool.
# Keep node_modules and secrets out with a .dockerignore; pass secrets as the ${VARIABLES} of the config.
#   docker run --init --stop-timeout 40 --env-file secrets.env IMAGE
FROM node:22-slim AS build
WORKDIR /srv/app
COPY package.json package-lock.json ./
RUN npm ci
COPY . .
RUN npm run build --if-present && npm prune --omit=dev

FROM node:22-slim
WORKDIR /srv/app
COPY --from=build /srv/app .
ENV NODE_ENV=production PATH=/srv/app/node_modules/.bin:$PATH BEEKEEPER_CONFIG_DIR=/srv/app/config
USER node
HEALTHCHECK --start-period=60s CMD bkpr check || exit 1
CMD ["bkpr", "start", "--foreground", "--json"]
