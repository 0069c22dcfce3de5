// NestJS over MQTT, with its ValidationPipe. The decorators are applied by hand, which needs no compiler option.
import "reflect-metadata"
import { Controller, Module, ValidationPipe } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { ClientProxyFactory, MessagePattern, Payload, Transport } from "@nestjs/microservices"
import { Type } from "class-transformer"
import * as Check from "class-validator"
import { firstValueFrom } from "rxjs"
import { drive, type Item, obey, type Order, place, type Receipt, SKU } from "../workload.js"

const [role, url] = process.argv.slice(2)
const transport = { transport: Transport.MQTT, options: { url } } as const

if (role === "worker") {
  const dto = (fields: Record<string, ReadonlyArray<PropertyDecorator>>): new () => object => {
    class Dto {}
    for (const [name, decorators] of Object.entries(fields)) for (const each of decorators) each(Dto.prototype, name)
    return Dto
  }
  const LineDto = dto({
    sku: [Check.Matches(SKU)],
    quantity: [Check.IsInt(), Check.Min(1), Check.Max(99)],
    cents: [Check.IsInt(), Check.Min(0)]
  })
  const types = {
    place: dto({
      id: [Check.IsString()],
      placed: [Type(() => Date), Check.IsDate()],
      email: [Check.IsString(), Check.IsNotEmpty()],
      labels: [Check.IsObject()],
      lines: [Type(() => LineDto), Check.ValidateNested({ each: true })]
    }),
    echo: dto({
      id: [Check.IsNumber()],
      name: [Check.IsString()],
      tags: [Check.IsString({ each: true })],
      text: [Check.IsString()]
    })
  }

  class Handlers {
    async place(order: Order): Promise<Receipt> {
      return await place(order)
    }

    echo(item: Item): Item {
      return item
    }
  }
  const { prototype } = Handlers
  for (const [name, expectedType] of Object.entries(types)) {
    Payload(new ValidationPipe({ expectedType, transform: name === "place" }))(prototype, name, 0)
    MessagePattern(`nest/${name}`)(prototype, name, Object.getOwnPropertyDescriptor(prototype, name)!)
  }
  Controller()(Handlers)

  class App {}
  Module({ controllers: [Handlers] })(App)
  await (await NestFactory.createMicroservice(App, { ...transport, logger: false })).listen()
  obey()
} else {
  const client = ClientProxyFactory.create(transport)
  await client.connect()
  obey(drive({
    place: (order) => firstValueFrom(client.send<Receipt>("nest/place", order)),
    echo: (item) => firstValueFrom(client.send<Item>("nest/echo", item))
  }))
}
