// NestJS over MQTT, with its ValidationPipe. The decorators are applied by hand, which needs no compiler option.
import "reflect-metadata"
import { Controller, Module, ValidationPipe } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { ClientProxyFactory, MessagePattern, Payload, Transport } from "@nestjs/microservices"
import { IsNumber, IsString } from "class-validator"
import { firstValueFrom } from "rxjs"
import { drive, type Item, type Load, obey } from "../workload.js"

const [role, url] = process.argv.slice(2)
const transport = { transport: Transport.MQTT, options: { url } } as const

if (role === "worker") {
  class ItemDto {}
  IsNumber()(ItemDto.prototype, "id")
  IsString()(ItemDto.prototype, "name")
  IsString({ each: true })(ItemDto.prototype, "tags")
  IsString()(ItemDto.prototype, "text")

  class Echo {
    echo(item: Item): Item {
      return item
    }
  }
  Payload(new ValidationPipe({ expectedType: ItemDto }))(Echo.prototype, "echo", 0)
  MessagePattern("nest/echo")(Echo.prototype, "echo", Object.getOwnPropertyDescriptor(Echo.prototype, "echo")!)
  Controller()(Echo)

  class App {}
  Module({ controllers: [Echo] })(App)
  await (await NestFactory.createMicroservice(App, { ...transport, logger: false })).listen()
  obey()
} else {
  const client = ClientProxyFactory.create(transport)
  await client.connect()
  obey((load: Load) => drive((item) => firstValueFrom(client.send<Item>("nest/echo", item)), load))
}
